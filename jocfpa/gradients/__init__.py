"""What needs gradients: the polish, and derivatives of the solution. Internal."""
