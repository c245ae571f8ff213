"""How far an image can be trusted, and what is in it."""
