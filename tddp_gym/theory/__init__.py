"""What a known model gives."""
