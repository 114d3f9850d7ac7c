"""The matrices of the joint fit, and the exact solver that runs on them."""
