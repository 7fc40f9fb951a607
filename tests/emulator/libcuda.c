// Just enough of the CUDA driver for Triton's loader and launcher. It describes an H100, and hands each
// launch to a callback.
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { kSuccess = 0, kInvalidValue = 1, kInvalidImage = 200 };

void (*on_launch)(const void* config, void** parameters);
long pointer_queries;
static uintptr_t modules;
static void* const context = &modules;

static int give(void** target, void* value) {
  *target = value;
  return kSuccess;
}

static int give_int(int* target, int value) {
  *target = value;
  return kSuccess;
}

int cuDriverGetVersion(int* version) { return give_int(version, 13000); }
int cuGetErrorString(int code, void** text) { return give(text, "refused by the stub"); }
int cuDeviceGet(int* device, int ordinal) { return give_int(device, ordinal); }
int cuCtxGetDevice(int* device) { return give_int(device, 0); }
int cuCtxGetCurrent(void** current) { return give(current, context); }
int cuDevicePrimaryCtxRetain(void** primary, int device) { return give(primary, context); }
int cuStreamIsCapturing(void* stream, int* status) { return give_int(status, 0); }
int cuModuleGetFunction(void** function, void* module) { return give(function, module); }

int cuDeviceGetAttribute(int* value, int attribute, int device) {
  enum { kSharedPerMultiprocessor = 81, kSharedPerBlock = 97 };
  if (attribute == kSharedPerMultiprocessor) return give_int(value, 228 << 10);
  return give_int(value, attribute == kSharedPerBlock ? 227 << 10 : 32);
}

int cuFuncGetAttribute(int* value, int attribute, void* function) {
  enum { kMostThreads = 0 };
  return give_int(value, attribute == kMostThreads ? 1024 : 0);
}

int cuModuleLoadData(void** module, const void* image) {
  return memcmp(image, "\177ELF", 4) ? kInvalidImage : give(module, (void*)++modules);
}

int cuPointerGetAttribute(void** device_address, int attribute, void* address) {
  ++pointer_queries;
  return address ? give(device_address, address) : kInvalidValue;
}

int cuLaunchKernelEx(const void* config, void* function, void** parameters, void** extra) {
  on_launch(config, parameters);
  return kSuccess;
}

// Triton links to these, but their effect does not matter here.
int cuCtxSetCurrent(void) { return kSuccess; }
int cuCtxGetLimit(void) { return kSuccess; }
int cuCtxSetLimit(void) { return kSuccess; }
int cuFuncSetAttribute(void) { return kSuccess; }
int cuFuncSetCacheConfig(void) { return kSuccess; }
int cuModuleUnload(void) { return kSuccess; }
