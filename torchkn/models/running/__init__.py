"""From text to scores, for any kind of model on any device."""
