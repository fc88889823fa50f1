"""What the harmonic and the modal analysis share: the dynamic stiffness at any s, and its projection."""
