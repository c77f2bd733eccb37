#pragma once

#include <map>
#include <string>

#include "virt/breaker.h"
#include "virt/failure.h"
#include "virt/handles.h"
#include "virt/value.h"

namespace virtstream::virt {

// One connection of libvirt.so. Lives on its link's thread.
//
// JavaScript names pools and volumes by value and never holds a handle, so any call can run on any
// connection. The handles of recent names are kept here to save their look-up.
class Connection {
 public:
  // options: uri, readOnly, auth (ask JavaScript for credentials), watched (events and keepalive).
  Connection(const Value& options, Breaker& breaker, Notify notify);
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;
  ~Connection();

  virConnectPtr get() const { return handle_.get(); }
  Breaker& breaker() const { return breaker_; }

  // Valid until the next look-up of the same kind. `args` holds the name under "pool" or "volume".
  virStoragePoolPtr pool(const Value& args);
  virStorageVolPtr volume(const Value& args);

  // Each passes on a libvirt call's result, or throws the call's error.
  int check(int result) const {
    if (result < 0) throw lastLibvirtFailure(get());
    return result;
  }
  template <typename T>
  Owned<T> own(T* result) const {
    if (result == nullptr) throw lastLibvirtFailure(get());
    return Owned<T>(result);
  }
  Value text(char* result) const { return own(result).get(); }

 private:
  static int askCredentials(virConnectCredentialPtr credentials, unsigned count, void* opaque) noexcept;
  void watchClose();

  Breaker& breaker_;
  Notify notify_;
  bool watchingClose_ = false;
  Owned<virConnect> handle_;
  std::map<std::string, Owned<virStoragePool>> pools_;
  std::map<std::string, Owned<virStorageVol>> volumes_;
};

}  // namespace virtstream::virt
