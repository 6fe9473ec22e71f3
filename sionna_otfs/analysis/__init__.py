"""What can be said of a scheme without simulating a link."""
