"""What every kind of model provides, and the table of the kinds."""
