"""Objectives: each gives its clients' values, gradients and smoothness matrices."""
