"""Personalized federated learning for losses that can only be evaluated."""
