"""Reads SIL, the model language of Sapo. docs/sapo.md lists where we read it differently."""

from kaa_ray.readers.sil.reader import read_sil

__all__ = ["read_sil"]
