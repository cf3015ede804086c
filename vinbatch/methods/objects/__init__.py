"""Object-based video inpainting (Mahalingam 2010, chapter 4)."""

from vinbatch.methods.objects.method import ObjectBased

__all__ = ["ObjectBased"]
