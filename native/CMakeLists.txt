# The build for clang-tidy and the sanitizers, run through cmake-js. binding.gyp is the one that ships.
cmake_minimum_required(VERSION 3.18)
project(virtstream LANGUAGES CXX)

set(SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined or thread")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

get_filename_component(root "${CMAKE_CURRENT_SOURCE_DIR}" DIRECTORY)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS sources.txt)
file(STRINGS sources.txt sources REGEX "^[^#]")
list(TRANSFORM sources PREPEND "${root}/")

find_package(PkgConfig REQUIRED)
pkg_check_modules(libvirt REQUIRED IMPORTED_TARGET libvirt libvirt-qemu)

# cmake-js brings the Node-API headers but not libuv's. Those are beside Node, or in node-gyp's cache.
execute_process(COMMAND node -p "path.resolve(process.execPath, '../..') + ';' + process.versions.node"
                OUTPUT_VARIABLE node OUTPUT_STRIP_TRAILING_WHITESPACE)
list(GET node 0 node_prefix)
list(GET node 1 node_version)
find_path(NODE_HEADERS uv.h REQUIRED PATH_SUFFIXES include/node
          HINTS "${node_prefix}" "$ENV{XDG_CACHE_HOME}/node-gyp/${node_version}"
                "$ENV{HOME}/.cache/node-gyp/${node_version}")

add_library(virtstream MODULE ${sources})
set_target_properties(virtstream PROPERTIES PREFIX "" SUFFIX ".node" CXX_VISIBILITY_PRESET hidden)
target_include_directories(virtstream PRIVATE .)
target_include_directories(virtstream SYSTEM PRIVATE
                           "${NODE_HEADERS}" "${root}/node_modules/node-addon-api" ${CMAKE_JS_INC})
target_compile_definitions(virtstream PRIVATE
                           NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)
target_compile_options(virtstream PRIVATE -Wall -Wextra)
target_link_libraries(virtstream PRIVATE PkgConfig::libvirt ${CMAKE_DL_LIBS})
# libvirt keeps the event loop's hooks for good, so the addon must never be unloaded.
target_link_options(virtstream PRIVATE -Wl,-z,nodelete)

if(SANITIZE)
  target_compile_options(virtstream PRIVATE -fsanitize=${SANITIZE} -fno-omit-frame-pointer -g)
  target_link_options(virtstream PRIVATE -fsanitize=${SANITIZE})
endif()
