"""Outward rounding, intervals and the kernel compiler."""
