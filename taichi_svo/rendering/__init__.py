"""Pictures of trees and of distance fields. The name ``render`` is taken by the function."""
