"""Samples in, samples out: the `stream`, its `plan`, and the stages that it runs."""
