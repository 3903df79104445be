// The kernel again, which setup.py compiles with AVX2 and FMA.
#include "kernel.hpp"
