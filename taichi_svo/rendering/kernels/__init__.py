"""The kernels that draw trees and distance fields."""
