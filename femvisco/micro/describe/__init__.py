"""What a cell is: its description, its mesh, and its copies in a resolved part."""
