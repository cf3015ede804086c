"""The `object` method: continues moving objects behind a hole (Mahalingam 2010, chapter 4).

Read `method` first: it fills the background and draws the objects over it. `tracking` finds and follows
the objects, and `templates` chooses their poses while they are hidden.
"""

from vinbatch.methods.objects.method import ObjectBased

__all__ = ["ObjectBased"]
