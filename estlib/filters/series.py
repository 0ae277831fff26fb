from estlib.core.series import Series

__all__ = ["Series"]
