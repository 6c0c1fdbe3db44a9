"""Front door: validate a call and turn it into one flat real problem."""
