"""The periods and contacts of a meshed cell that is not a box with the same nodes on opposite faces."""
