#pragma once

#include "transfer/endpoint.h"
#include "virt/breaker.h"

namespace virtstream::transfer {

// Keeps a link's data at a rate, across its pumps. Lives on the link's thread.
class Pacer {
 public:
  explicit Pacer(Breaker& breaker) : breaker_(breaker) {}
  void pay(size_t bytes, uint64_t bytesPerSecond);
  Breaker& breaker() const { return breaker_; }

 private:
  Breaker& breaker_;
  Clock::time_point paidUntil_;
};

// Moves runs from `source` to `sink` until the source ends or the plan wants a decision from JavaScript.
//
// Neighbouring holes merge into one gap, which is dealt with when data follows it. A gap that the
// pump stops at, or that ends the source, is left to the caller. `Plan` and `Moved` in
// lib/native/pump.ts describe `plan` and the result. Progress goes out as notices.
Value pump(Source& source, Sink& sink, const Value& plan, Pacer& pacer, const Notify& notify);

}  // namespace virtstream::transfer
