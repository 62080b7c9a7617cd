"""What our methods share: step control, Newton's method, dense output, and the stepping loop."""
