"""What all learners share: exploration, records, noise, the delay search and the verdict."""
