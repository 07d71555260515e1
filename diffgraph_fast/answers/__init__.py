"""What a fit can say about its edges: weights, shapes, local values, differences and stability."""
