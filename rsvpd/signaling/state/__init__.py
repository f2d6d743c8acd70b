"""What a router knows. It sends nothing."""
