"""The processes: a `supervisor`, its uvicorn workers, and the `balancer` between them."""
