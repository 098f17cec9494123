"""The engine that takes text to scores, the public model, and one folder for each kind of model."""
