"""What the server takes on: admission by cost, budgets for uploads, and the CPU throttle."""
