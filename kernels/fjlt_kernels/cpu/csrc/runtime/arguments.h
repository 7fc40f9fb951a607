// Reads a Python call's arguments by name. Tensors are asked about themselves through their Python
// attributes, so that no torch header is needed and no pointer or shape is taken on trust.
#pragma once

#define Py_LIMITED_API 0x030A0000
#include <Python.h>

#include <initializer_list>
#include <string>

#include "jobs.h"
#include "parallel.h"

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

// The place of an address in a table of 2^Bits entries.
template <int Bits>
size_t place_of(const void* address) {
  return uint64_t{reinterpret_cast<uintptr_t>(address)} * 0x9e3779b97f4a7c15u >> (64 - Bits);
}

// A string literal as a Python string, made once. The GIL guards the table, which has room to spare.
inline PyObject* interned(const char* literal) {
  static std::pair<const char*, PyObject*> known[1 << 10];
  size_t at = place_of<10>(literal);
  while (known[at].first && known[at].first != literal) at = (at + 1) % std::size(known);
  if (!known[at].first) {
    PyObject* name = PyUnicode_InternFromString(literal);
    if (!name) throw PythonError{};
    known[at] = {literal, name};
  }
  return known[at].second;
}

// Objects that are looked up once, and kept for the life of the process.
struct Torch {
  PyObject *tensor, *threads, *dtypes[9];

  Torch() {
    Owned torch(PyImport_ImportModule("torch"));
    auto kept = [&](const char* name) {
      PyObject* object = PyObject_GetAttrString(torch, name);
      return object ? object : throw PythonError{};
    };
    tensor = kept("Tensor");
    threads = kept("get_num_threads");
    int i = 0;
    for (const char* name : {"float32", "float64", "float16", "bfloat16", "uint8", "int32", "int64", "bool", "int8"})
      dtypes[i++] = kept(name);
  }
};

constexpr int64_t kAny = -1;

struct Tensor {
  void* start = nullptr;
  Type type = Type::f32;
  int64_t rank = 0, shape[4] = {};
  int64_t bytes = 0;

  template <class T>
  operator T*() const {
    return static_cast<T*>(start);
  }
  operator Numbers() const { return {start, type}; }
};

// Tensors, and where their memory was when they were read.
using Addresses = std::vector<std::pair<PyObject*, void*>>;

// A call's keyword arguments, or the fields of a named tuple among them. The caller keeps both alive.
class Arguments {
 public:
  Arguments(const Torch& torch, PyObject* given, bool lasting = false, Addresses* read = nullptr)
      : torch_(torch), given_(given), lasting_(lasting), read_(read) {}

  int threads() const {
    if (const int reserved = reserved_threads()) return reserved;
    return int(std::clamp<int64_t>(to_integer(Owned(PyObject_CallNoArgs(torch_.threads))), 1, 1024));
  }

  PyObject* get(const char* name) const {
    if (given_ && PyTuple_Check(given_)) return Owned(PyObject_GetAttr(given_, interned(name)));
    PyObject* object = given_ ? PyDict_GetItem(given_, interned(name)) : nullptr;
    if (!object) refuse(name, "is missing");
    return object;
  }

  bool has(const char* name) const { return get(name) != Py_None; }

  Arguments record(const char* name) const {
    PyObject* object = get(name);
    if (!PyTuple_Check(object)) refuse(name, "must be a named tuple");
    return {torch_, object, lasting_, read_};
  }

  // A record whose tensors only the library holds, and which come again in call after call.
  Arguments lasting_record(const char* name) const { return {torch_, record(name).given_, true, read_}; }

  int64_t integer(const char* name, int64_t least, int64_t most) const {
    const int64_t value = to_integer(get(name));
    if (value < least || value > most) refuse(name, "is out of range");
    return value;
  }

  bool flag(const char* name) const { return integer(name, 0, 1); }

  double real(const char* name) const {
    const double value = PyFloat_AsDouble(get(name));
    if (value == -1 && PyErr_Occurred()) throw PythonError{};
    return value;
  }

  // The place of a string among the choices.
  int choice(const char* name, std::initializer_list<const char*> choices) const {
    PyObject* object = get(name);
    int place = 0;
    for (const char* each : choices) {
      if (PyUnicode_Check(object) && PyUnicode_CompareWithASCIIString(object, each) == 0) return place;
      ++place;
    }
    refuse(name, "is not one of the choices");
  }

  Tensor optional(const char* name, Type type, std::initializer_list<int64_t> shape) const {
    return has(name) ? tensor(name, {type}, shape) : Tensor{};
  }

  Tensor tensor(const char* name, std::initializer_list<Type> types, std::initializer_list<int64_t> shape) const {
    const Tensor tensor = lasting_ ? recalled(name, get(name)) : described(name, get(name));
    if (std::find(types.begin(), types.end(), tensor.type) == types.end()) refuse(name, "has the wrong dtype");
    if (tensor.rank != int64_t(shape.size())) refuse(name, "has the wrong number of dimensions");
    int axis = 0;
    for (int64_t expected : shape) {
      if (expected != kAny && tensor.shape[axis] != expected)
        refuse(name, "has size " + std::to_string(tensor.shape[axis]) + " in dimension " + std::to_string(axis) +
                         ", not " + std::to_string(expected));
      ++axis;
    }
    if (read_) read_->emplace_back(get(name), tensor.start);
    return tensor;
  }

  Tensor output(const char* name, Type type, std::initializer_list<int64_t> shape) const {
    const Tensor out = tensor(name, {type}, shape);
    prefer_huge_pages(out.start, out.bytes);
    return out;
  }

  static void* start_of(PyObject* tensor) { return PyLong_AsVoidPtr(Owned(call(tensor, interned("data_ptr")))); }

 private:
  Tensor described(const char* name, PyObject* object) const {
    if (PyObject_IsInstance(object, torch_.tensor) != 1) refuse(name, "must be a tensor");
    if (Owned(PyObject_GetAttr(object, interned("is_cpu"))) != Py_True) refuse(name, "must be on the CPU");
    if (Owned(call(object, interned("is_contiguous"))) != Py_True) refuse(name, "must be contiguous");
    if (Owned(call(object, interned("is_neg"))) == Py_True) refuse(name, "must not be a negated view");

    Tensor tensor;
    Owned dtype(PyObject_GetAttr(object, interned("dtype")));
    const auto type = std::find(std::begin(torch_.dtypes), std::end(torch_.dtypes), dtype);
    if (type == std::end(torch_.dtypes)) refuse(name, "has the wrong dtype");
    tensor.type = Type(type - torch_.dtypes);
    tensor.bytes = size_of(tensor.type);

    Owned sizes(PyObject_GetAttr(object, interned("shape")));
    tensor.rank = PyTuple_Size(sizes);
    if (uint64_t(tensor.rank) > std::size(tensor.shape)) refuse(name, "has the wrong number of dimensions");
    for (int axis = 0; axis < tensor.rank; ++axis)
      tensor.bytes *= tensor.shape[axis] = to_integer(PyTuple_GetItem(sizes, axis));
    tensor.start = start_of(object);
    if (tensor.bytes && !tensor.start) refuse(name, "has no memory");
    if (reinterpret_cast<uintptr_t>(tensor.start) % size_of(tensor.type)) refuse(name, "is not aligned");
    return tensor;
  }

  // What was learnt of this very tensor before, if its memory has not moved or changed in size since.
  // A table has some fifteen tensors, and asking each of them everything is much of a lone query's time.
  Tensor recalled(const char* name, PyObject* object) const {
    static std::pair<PyObject*, Tensor> known[1 << 9];  // with a weak reference
    auto& entry = known[place_of<9>(object)];
    if (const Tensor before = entry.second;
        before.start && Owned(PyObject_CallNoArgs(entry.first)) == object && start_of(object) == before.start &&
        to_integer(Owned(PyObject_GetAttr(object, interned("nbytes")))) == before.bytes)
      return before;
    const Tensor tensor = described(name, object);
    PyObject* reference = PyWeakref_NewRef(object, nullptr);
    if (!reference) throw PythonError{};
    Py_DecRef(std::exchange(entry, {reference, tensor}).first);
    return tensor;
  }

  static PyObject* call(PyObject* object, PyObject* method) {
    return PyObject_CallMethodObjArgs(object, method, nullptr);
  }
  [[noreturn]] static void refuse(const char* name, const std::string& why) {
    throw std::invalid_argument(name + (" " + why));
  }

  const Torch& torch_;
  PyObject* const given_;
  const bool lasting_;
  Addresses* const read_;
};

}  // namespace fjlt
