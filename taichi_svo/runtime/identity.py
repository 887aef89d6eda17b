"""Which device and driver a back end has. Taichi does not tell."""

import ctypes
import os
import platform
import struct
from functools import cache
from typing import NamedTuple

from taichi_svo.runtime import cuda

_VULKAN_LOADERS = {"Windows": "vulkan-1.dll", "Darwin": "libvulkan.1.dylib"}
# VkInstanceCreateInfo is 64 bytes, and begins with its type. The rest may be zero.
_INSTANCE_INFO = struct.pack("=I60x", 1)
# VkPhysicalDeviceProperties begins with these: the driver's version, the name, the pipeline cache.
_PROPERTIES = struct.Struct("=4xI12x256s16s")
_PROPERTIES_BYTES = 1024


class Identity(NamedTuple):
    """The names of a device and its driver. Both are empty if they cannot be found out."""

    device: str = ""
    driver: str = ""


@cache
def identity_of(arch: str) -> Identity:
    if arch == "cuda":
        return Identity() if cuda.problem() else Identity(*cuda.identity())
    if arch == "vulkan":
        return _vulkan_identity()
    if arch == "metal" and platform.system() != "Darwin":
        return Identity()
    # Metal's driver comes with the system.
    return Identity(f"{platform.machine()}, {os.cpu_count()} cores", platform.platform())


def _vulkan_identity() -> Identity:
    """Return the identity of all Vulkan devices, with the variable that chooses among them."""
    try:
        loader = ctypes.CDLL(_VULKAN_LOADERS.get(platform.system(), "libvulkan.so.1"))
    except OSError:
        return Identity()
    instance, count, devices = ctypes.c_void_p(), ctypes.c_uint32(16), (ctypes.c_void_p * 16)()
    if loader.vkCreateInstance(_INSTANCE_INFO, None, ctypes.byref(instance)):
        return Identity()
    has_failed = loader.vkEnumeratePhysicalDevices(instance, ctypes.byref(count), devices) < 0
    names, drivers, properties = [], [], ctypes.create_string_buffer(_PROPERTIES_BYTES)
    for device in () if has_failed else devices[: count.value]:
        loader.vkGetPhysicalDeviceProperties(ctypes.c_void_p(device), properties)
        version, name, build = _PROPERTIES.unpack_from(properties.raw)
        names.append(name.partition(b"\0")[0].decode(errors="replace"))
        drivers.append(f"{version >> 22}.{version >> 12 & 1023}.{version & 4095} ({build.hex()})")
    loader.vkDestroyInstance(instance, None)
    chosen = os.environ.get("TI_VISIBLE_DEVICE")
    return Identity("; ".join(names) + (f"; number {chosen}" if chosen else ""), "; ".join(drivers))
