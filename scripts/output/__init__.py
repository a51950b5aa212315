"""What commands show: errors, figures and numbers."""
