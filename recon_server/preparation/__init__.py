"""What happens to the samples before an algorithm sees them."""
