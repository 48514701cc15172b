"""What the residuals at the minimum say of the values and of the model."""
