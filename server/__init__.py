"""The Flower App's ServerApp."""
