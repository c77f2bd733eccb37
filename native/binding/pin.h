#pragma once

#include <napi.h>

#include <memory>

namespace virtstream::binding {

// Keeps a buffer's memory allocated even if JavaScript detaches the buffer, by transferring it, while a
// native thread uses it. Only for Node itself. Any thread may drop the result.
std::shared_ptr<void> pinMemory(const Napi::TypedArray& view);

}  // namespace virtstream::binding
