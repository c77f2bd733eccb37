#include <atomic>
#include <optional>

#include "test/data.h"
#include "transfer/channel.h"
#include "virt/executor.h"

namespace virtstream::test {
namespace {

using transfer::Channel;

constexpr size_t kVolumeSize = 2 << 20;

std::string sandboxSetting(const char* name) {
  const char* text = std::getenv(name);
  check(text != nullptr, name, __FILE__, __LINE__);
  return text == nullptr ? "" : text;
}

// A volume in the sandbox, and a watched connection that keeps the event loop in play.
class Volume {
 public:
  Volume() {
    peer_ = control_.call("connectLibrary", Record{{"uri", uri_}, {"watched", true}});
    std::string pool = sandboxSetting("SANDBOX_POOL");
    std::string name = "native-" + std::to_string(getpid());
    std::string xml =
        "<volume><name>" + name + "</name><capacity>" + std::to_string(kVolumeSize) + "</capacity></volume>";
    Value found = control_.call("virStoragePoolLookupByName", Record{{"name", pool}});
    Value made = control_.call("virStorageVolCreateXML", Record{{"pool", found}, {"xml", xml}});
    volume_ = Record{{"pool", pool}, {"name", name}, {"key", made["key"]}};
  }

  void remove() { control_.call("virStorageVolDelete", Record{{"volume", volume_}}); }
  Fd file() const { return Fd(open(volume_["key"].text(), O_RDWR | O_CLOEXEC)); }

  // Connects, and moves the whole volume from or into `bytes`. `stage` counts the steps that are done.
  void move(const std::shared_ptr<Channel>& channel, bool direct, bool upload, Bytes& bytes,
            std::atomic<int>& stage) const {
    std::string driver = uri_.substr(0, uri_.find_first_of("+:"));
    size_t path = uri_.find(":///") + 3;
    std::string name = driver + "://" + uri_.substr(path, uri_.find('?') - path);
    channel->call(direct ? "connectDirect" : "connectLibrary",
                  Record{{"uri", uri_}, {"address", peer_}, {"name", name}});
    stage++;
    channel->call("openStream",
                  Record{{"volume", volume_}, {"upload", upload}, {"offset", 0}, {"length", kVolumeSize}});
    stage++;
    transfer::End link{Record{}, {}, nullptr, 0, nullptr, channel};
    transfer::End memory{Record{}, {}, bytes.data(), bytes.size(), nullptr, nullptr};
    channel->pump(upload ? memory : link, upload ? link : memory, Record{});
    stage++;
    if (upload) channel->call("virStreamFinish", Record{});
    stage++;
  }

 private:
  std::string uri_ = sandboxSetting("SANDBOX_URI");
  Channel control_{[](const Value&) {}};
  Value peer_;
  Value volume_;
};

// As a link does it: the transfer and the close are queued on an executor, while other threads trip the
// breaker and ask about stalls.
void cancelAgainstClose(bool direct) {
  Volume volume;
  const Bytes image = pattern(kVolumeSize);
  stream::writeAt(volume.file().get(), image.data(), image.size(), 0);
  Random random(1);
  int cancelled = 0;
  for (int round = 0; round < 36; round++) {
    bool upload = round % 2 == 0;
    int tripAt = round / 2 % 6;  // 4 races with the close, and 5 comes after it
    auto delay = std::chrono::microseconds(random.below(1500));
    auto channel = std::make_shared<Channel>([](const Value&) {});
    Bytes bytes = upload ? image : Bytes(kVolumeSize);
    std::atomic<int> stage{0};
    std::string failure;
    std::optional<Executor> executor(std::in_place);
    executor->post([&] { failure = failureOf([&] { volume.move(channel, direct, upload, bytes, stage); }); });
    onThreads(3, [&](int role) {
      if (role == 0) {
        executor->post([&stage, channel] {
          channel->close();
          stage = 5;
        });
        executor.reset();
        return;
      }
      until([&] {
        CHECK(channel->breaker().silence() < std::chrono::minutes(1));
        return stage >= tripAt;
      });
      std::this_thread::sleep_for(delay * (role - 1));
      channel->breaker().trip();
    });
    until([&] { return stage == 5; });

    CHECK(channel->breaker().socket() == -1);
    CHECK(failureOf([&] { channel->call("lastByte", Record{}); }) == "ERR_CLOSED");
    if (failure.empty()) {
      CHECK(bytes == image);
    } else {
      CHECK(tripAt < 4);
      CHECK(failure == "ERR_CLOSED" || failure == (direct ? "ERR_CONNECTION_LOST" : "libvirt"));
      cancelled++;
    }
  }
  CHECK(cancelled > 0);
  CHECK(contentsOf(volume.file(), kVolumeSize) == image);
  volume.remove();
}

}  // namespace

Tests cancelTests() {
  return {{"cancel: against closing, at every step, on the direct lane", [] { cancelAgainstClose(true); }},
          {"cancel: against closing, at every step, on the library lane", [] { cancelAgainstClose(false); }}};
}

}  // namespace virtstream::test
