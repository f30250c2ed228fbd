"""What nodes, coordinators and clients agree on: formats, messages, errors and settings.

Internal to decastore. Programs use the `decastore` package.
"""
