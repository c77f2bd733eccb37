#include "transfer/pump.h"

#include <algorithm>

#include "transfer/sources.h"

namespace virtstream::transfer {
namespace {

using std::chrono::milliseconds;

constexpr uint64_t kNever = UINT64_MAX;
constexpr milliseconds kReportInterval{50};
constexpr milliseconds kMaxBurst{100};
constexpr uint64_t kStepsPerSecond = 50;

class Pump {
 public:
  Pump(Sink& sink, const Value& plan, Pacer& pacer, const Notify& notify)
      : sink_(sink),
        pacer_(pacer),
        notify_(notify),
        stopAtGap_(plan["stopAtGap"].sizeOr(kNever)),
        maxData_(plan["maxData"].sizeOr(kNever)),
        maxGaps_(plan["maxGaps"].sizeOr(kNever)),
        rate_(plan["bytesPerSecond"].sizeOr(0)),
        fill_(plan["fill"].flag()),
        passLastGap_(plan["passLastGap"].flag()),
        reports_(plan["reports"].flag()),
        gap_(plan["gap"].sizeOr(0)) {
    if (!plan["maxMs"].isNull()) deadline_ = Clock::now() + milliseconds(plan["maxMs"].size());
  }

  Value run(Source& source) {
    const char* stop = nullptr;
    try {
      while (stop == nullptr) stop = step(source);
    } catch (...) {
      reportBeforeFailing();
      throw;
    }
    sink_.settle();
    return Record{{"stop", stop}, {"data", data_}, {"holes", holes_}, {"gap", gap_}};
  }

 private:
  // Returns why to stop, or null.
  const char* step(Source& source) {
    Run run = source.peek();
    if (run.kind == Kind::End) {
      if (passLastGap_ && gap_ > 0) passGap();
      return "end";
    }
    if (run.kind == Kind::Hole) {
      source.consume(run.length);
      gap_ += run.length;
      tick();
      return nullptr;
    }
    if (gap_ >= stopAtGap_) return "gap";
    if (gap_ > 0) passGap();
    if (data_ >= maxData_ || gaps_ >= maxGaps_ || (data_ > 0 && now_ >= deadline_)) return "limit";
    run.length = std::min(run.length, maxData_ - data_);
    move(source, run);
    return nullptr;
  }

  void passGap() {
    uint64_t length = std::exchange(gap_, 0);
    gaps_++;
    if (fill_) {
      ZeroSource zeros(length);
      for (Run run = zeros.peek(); run.kind == Kind::Data; run = zeros.peek()) move(zeros, run);
    } else {
      sink_.hole(length);
      holes_ += length;
    }
  }

  void move(Source& source, Run run) {
    if (rate_ > 0) run.length = std::min(run.length, rate_ / kStepsPerSecond + 1);
    size_t moved = sink_.take(source, run);
    data_ += moved;
    if (rate_ > 0) pacer_.pay(moved, rate_);
    tick();
  }

  void tick() {
    pacer_.breaker().throwIfTripped();
    now_ = Clock::now();
    if (now_ >= nextReport_) report();
  }

  // What a report counts, the sink has stored.
  void report() {
    if (!reports_) return;
    sink_.settle();
    nextReport_ = now_ + kReportInterval;
    notify_(Record{{"moved", Record{{"data", data_}, {"holes", holes_}}}});
  }

  void reportBeforeFailing() noexcept {
    try {
      report();
    } catch (...) {  // NOLINT(bugprone-empty-catch): the sink is what failed, and the last report stands
    }
  }

  Sink& sink_;
  Pacer& pacer_;
  const Notify& notify_;
  const uint64_t stopAtGap_;
  const uint64_t maxData_;
  const uint64_t maxGaps_;
  const uint64_t rate_;
  const bool fill_;
  const bool passLastGap_;
  const bool reports_;
  uint64_t gap_;
  uint64_t data_ = 0;
  uint64_t holes_ = 0;
  uint64_t gaps_ = 0;
  Clock::time_point now_;
  Clock::time_point nextReport_;
  Clock::time_point deadline_ = Clock::time_point::max();
};

}  // namespace

void Pacer::pay(size_t bytes, uint64_t bytesPerSecond) {
  Clock::time_point now = Clock::now();
  std::chrono::duration<double> cost(static_cast<double>(bytes) / static_cast<double>(bytesPerSecond));
  paidUntil_ = paidUntil_ == Clock::time_point() ? now : std::max(paidUntil_, now - kMaxBurst);
  paidUntil_ += std::chrono::duration_cast<Clock::duration>(cost);
  if (paidUntil_ > now) breaker_.sleepUntil(paidUntil_);
}

Value pump(Source& source, Sink& sink, const Value& plan, Pacer& pacer, const Notify& notify) {
  return Pump(sink, plan, pacer, notify).run(source);
}

}  // namespace virtstream::transfer
