"""The page that the service serves. A package only so that the wheel carries it."""
