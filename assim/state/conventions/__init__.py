"""What a state's variables mean: by CF's attributes, and by the conventions of the model that wrote them."""
