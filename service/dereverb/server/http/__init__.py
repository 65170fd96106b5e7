"""What all routes share: access, problem documents, queries and OpenAPI; and the page."""
