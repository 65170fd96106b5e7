"""OpenAI's audio routes, and one module for each recogniser."""
