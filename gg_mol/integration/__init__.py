"""Integrate: one stepper contract, one driver, and the methods that plug into them."""
