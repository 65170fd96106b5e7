"""Uploads that are answered at once, and enhanced later.

The `store` is a folder that holds each `job`. DBOS, in `queue`, gives each to one worker. There the
`runner` enhances it. Each worker's `service` keeps the queue in step with the folder.
"""
