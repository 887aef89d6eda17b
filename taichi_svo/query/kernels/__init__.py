"""The kernels and ``ti.func``s that walk trees and interpolate fields."""
