"""Particle filters, the Kalman filter, and models for them."""
