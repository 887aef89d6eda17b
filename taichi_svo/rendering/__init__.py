"""Pictures of trees and of distance fields."""
