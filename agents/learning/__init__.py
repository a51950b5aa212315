"""What all learners share: exploration, and the way from data to a result."""
