"""Logs and metrics, for the operator. Nothing is sent anywhere."""
