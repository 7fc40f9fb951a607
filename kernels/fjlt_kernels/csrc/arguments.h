// Reads a Python call's arguments in order. Tensors are asked about themselves through their Python
// attributes, so that no torch header is needed and no pointer or shape is taken on trust.
#pragma once

#define Py_LIMITED_API 0x030A0000
#include <Python.h>

#include <initializer_list>
#include <string>

#include "jobs.h"

namespace fjlt {

// Thrown when a Python exception is already set.
struct PythonError {};

class Owned {
 public:
  explicit Owned(PyObject* object) : object_(object) {
    if (!object) throw PythonError{};
  }
  Owned(const Owned&) = delete;
  ~Owned() { Py_DECREF(object_); }
  operator PyObject*() const { return object_; }

 private:
  PyObject* object_;
};

inline int64_t to_integer(PyObject* object) {
  const int64_t value = PyLong_AsLongLong(object);
  if (value == -1 && PyErr_Occurred()) throw PythonError{};
  return value;
}

// Objects that are looked up once, and kept for the life of the process.
struct Torch {
  PyObject *tensor, *threads, *dtypes[7];
  PyObject *dtype, *shape, *is_cpu, *is_contiguous, *data_ptr;

  Torch() {
    Owned torch(PyImport_ImportModule("torch"));
    auto kept = [](PyObject* object) { return object ? object : throw PythonError{}; };
    tensor = kept(PyObject_GetAttrString(torch, "Tensor"));
    threads = kept(PyObject_GetAttrString(torch, "get_num_threads"));
    int i = 0;
    for (const char* name : {"float32", "float64", "float16", "bfloat16", "uint8", "int32", "int64"})
      dtypes[i++] = kept(PyObject_GetAttrString(torch, name));
    dtype = kept(PyUnicode_InternFromString("dtype"));
    shape = kept(PyUnicode_InternFromString("shape"));
    is_cpu = kept(PyUnicode_InternFromString("is_cpu"));
    is_contiguous = kept(PyUnicode_InternFromString("is_contiguous"));
    data_ptr = kept(PyUnicode_InternFromString("data_ptr"));
  }
};

constexpr int64_t kAny = -1;

struct Tensor {
  void* start = nullptr;
  Type type = Type::f32;
  int64_t shape[4] = {};
  int64_t bytes = 0;

  template <class T>
  operator T*() const {
    return static_cast<T*>(start);
  }
  operator Numbers() const { return {start, type}; }
};

class Arguments {
 public:
  Arguments(const Torch& torch, PyObject* const* given, Py_ssize_t count) : torch_(torch), given_(given), left_(count) {}

  int threads() const { return int(std::clamp<int64_t>(to_integer(Owned(PyObject_CallNoArgs(torch_.threads))), 1, 1024)); }

  int64_t integer(const char* name, int64_t least, int64_t most) {
    const int64_t value = to_integer(next());
    if (value < least || value > most) refuse(name, "is out of range");
    return value;
  }

  double real() {
    const double value = PyFloat_AsDouble(next());
    if (value == -1 && PyErr_Occurred()) throw PythonError{};
    return value;
  }

  bool skip_none() { return left_ > 0 && *given_ == Py_None && next(); }

  Tensor tensor(const char* name, std::initializer_list<Type> types, std::initializer_list<int64_t> shape) {
    PyObject* object = next();
    if (PyObject_IsInstance(object, torch_.tensor) != 1) refuse(name, "must be a tensor");
    if (Owned(PyObject_GetAttr(object, torch_.is_cpu)) != Py_True) refuse(name, "must be on the CPU");
    if (Owned(call(object, torch_.is_contiguous)) != Py_True) refuse(name, "must be contiguous");

    Tensor tensor;
    Owned dtype(PyObject_GetAttr(object, torch_.dtype));
    const Type* type = std::find_if(types.begin(), types.end(), [&](Type t) { return torch_.dtypes[int(t)] == dtype; });
    if (type == types.end()) refuse(name, "has the wrong dtype");
    tensor.type = *type;
    tensor.bytes = size_of(*type);

    Owned sizes(PyObject_GetAttr(object, torch_.shape));
    if (PyTuple_Size(sizes) != Py_ssize_t(shape.size())) refuse(name, "has the wrong number of dimensions");
    int axis = 0;
    for (int64_t expected : shape) {
      const int64_t size = tensor.shape[axis] = to_integer(PyTuple_GetItem(sizes, axis));
      if (expected != kAny && size != expected)
        refuse(name, "has size " + std::to_string(size) + " in dimension " + std::to_string(axis) + ", not " + std::to_string(expected));
      tensor.bytes *= size;
      ++axis;
    }
    tensor.start = PyLong_AsVoidPtr(Owned(call(object, torch_.data_ptr)));
    if (tensor.bytes && !tensor.start) refuse(name, "has no memory");
    if (reinterpret_cast<uintptr_t>(tensor.start) % size_of(*type)) refuse(name, "is not aligned");
    return tensor;
  }

  Tensor output(const char* name, Type type, std::initializer_list<int64_t> shape) {
    const Tensor out = tensor(name, {type}, shape);
    prefer_huge_pages(out.start, out.bytes);
    return out;
  }

 private:
  static PyObject* call(PyObject* object, PyObject* method) { return PyObject_CallMethodObjArgs(object, method, nullptr); }
  [[noreturn]] static void refuse(const char* name, const std::string& why) { throw std::invalid_argument(name + (" " + why)); }

  PyObject* next() {
    require(left_-- > 0, "too few arguments");
    return *given_++;
  }

  const Torch& torch_;
  PyObject* const* given_;
  Py_ssize_t left_;
};

}  // namespace fjlt
