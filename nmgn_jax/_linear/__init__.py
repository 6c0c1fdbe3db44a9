"""Linear layer: gradients, minimum-norm directions and damped directions."""
