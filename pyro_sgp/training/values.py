from .minimise import assign

__all__ = ["assign"]
