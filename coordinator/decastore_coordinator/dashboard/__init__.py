"""The live page: three static files served as one, and the JSON that it polls."""
