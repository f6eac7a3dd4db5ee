cmake_minimum_required(VERSION 3.18...4.0)
project(propercoadd LANGUAGES NONE)

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(FATAL_ERROR "propercoadd needs a C++ compiler. Install one: `xcode-select --install` on a Mac, "
                      "`apt install g++` on Debian or Ubuntu, `dnf install gcc-c++` on Fedora.")
endif()
enable_language(CXX)

find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
if(NOT Python_FOUND)
  message(FATAL_ERROR "propercoadd needs the headers of Python 3.11 or newer: `apt install python3-dev` on Debian or "
                      "Ubuntu, `dnf install python3-devel` on Fedora.")
endif()
find_package(nanobind CONFIG REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
nanobind_add_module(_loops NOMINSIZE NB_SUPPRESS_WARNINGS ${sources})
# These let loops be vectorised. Unlike -ffast-math they keep NaN and infinity, and leave the process's state alone.
target_compile_options(_loops PRIVATE -fno-math-errno -fno-trapping-math -fopenmp-simd -Wall -Wextra -Wno-psabi)
install(TARGETS _loops LIBRARY DESTINATION propercoadd_cli/compiled)
