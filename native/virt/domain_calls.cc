#include <array>

#include "virt/calls.h"

namespace virtstream::virt {
namespace {

// The three shapes that most of libvirt's domain functions have.
template <int (*kFunction)(virDomainPtr)>
Value plain(Connection& c, const Value& a) {
  return c.check(kFunction(c.domain(a)));
}

template <int (*kFunction)(virDomainPtr, unsigned)>
Value flagged(Connection& c, const Value& a) {
  return c.check(kFunction(c.domain(a), a["flags"].flags()));
}

template <int (*kFunction)(virDomainPtr, const char*, unsigned)>
Value withXml(Connection& c, const Value& a) {
  return c.check(kFunction(c.domain(a), a["xml"].text(), a["flags"].flags()));
}

struct Parameters {
  virTypedParameterPtr items = nullptr;
  int count = 0;
  int room = 0;

  Parameters() = default;
  Parameters(const Parameters&) = delete;
  Parameters& operator=(const Parameters&) = delete;
  ~Parameters() { virTypedParamsFree(items, count); }
};

CallTable lifeCalls() {
  return {
      {"virDomainLookupByName",
       [](auto& c, auto& a) { return c.described(virDomainLookupByName(c.get(), a["name"].text())); }},
      {"virDomainLookupByUUIDString",
       [](auto& c, auto& a) { return c.described(virDomainLookupByUUIDString(c.get(), a["uuid"].text())); }},
      {"virConnectListAllDomains",
       [](auto& c, auto&) { return listAll(c, virConnectListAllDomains, c.get()); }},
      {"virDomainDefineXML",
       [](auto& c, auto& a) { return c.described(virDomainDefineXML(c.get(), a["xml"].text())); }},
      {"virDomainCreateXML",
       [](auto& c, auto& a) {
         return c.described(virDomainCreateXML(c.get(), a["xml"].text(), a["flags"].flags()));
       }},
      {"virDomainCreateWithFlags", flagged<virDomainCreateWithFlags>},
      {"virDomainShutdown", plain<virDomainShutdown>},
      {"virDomainDestroy", plain<virDomainDestroy>},
      {"virDomainReset", flagged<virDomainReset>},
      {"virDomainSuspend", plain<virDomainSuspend>},
      {"virDomainResume", plain<virDomainResume>},
      {"virDomainUndefineFlags", flagged<virDomainUndefineFlags>},
      {"virDomainAttachDeviceFlags", withXml<virDomainAttachDeviceFlags>},
      {"virDomainDetachDeviceFlags", withXml<virDomainDetachDeviceFlags>},
      {"virDomainGetXMLDesc",
       [](auto& c, auto& a) { return c.text(virDomainGetXMLDesc(c.domain(a), a["flags"].flags())); }},
      {"virDomainGetState",
       [](auto& c, auto& a) -> Value {
         int state = 0;
         int reason = 0;
         c.check(virDomainGetState(c.domain(a), &state, &reason, 0));
         return Record{{"state", state}, {"reason", reason}};
       }},
  };
}

Value listStats(Connection& c, const Value& a) {
  std::array<virDomainPtr, 2> domains{c.domain(a), nullptr};
  virDomainStatsRecordPtr* records = nullptr;
  int count =
      c.check(virDomainListGetStats(domains.data(), a["stats"].flags(), &records, a["flags"].flags()));
  std::unique_ptr<virDomainStatsRecordPtr, decltype(&virDomainStatsRecordListFree)> owned(
      records, virDomainStatsRecordListFree);
  return count == 0 ? Record{} : describe(records[0]->params, records[0]->nparams);
}

Value blockCopy(Connection& c, const Value& a) {
  Parameters parameters;
  if (uint64_t bandwidth = a["bandwidth"].sizeOr(0); bandwidth > 0) {
    c.check(virTypedParamsAddULLong(&parameters.items, &parameters.count, &parameters.room,
                                    VIR_DOMAIN_BLOCK_COPY_BANDWIDTH, bandwidth));
  }
  return c.check(virDomainBlockCopy(c.domain(a), a["disk"].text(), a["xml"].text(), parameters.items,
                                    parameters.count, a["flags"].flags()));
}

// Bandwidths are in MiB/s unless each call's own flag says bytes.
CallTable diskCalls() {
  return {
      {"virDomainListGetStats", listStats},
      {"virDomainSnapshotCreateXML",
       [](auto& c, auto& a) -> Value {
         return virDomainSnapshotGetName(
             c.own(virDomainSnapshotCreateXML(c.domain(a), a["xml"].text(), a["flags"].flags())).get());
       }},
      {"virDomainBlockRebase",
       [](auto& c, auto& a) -> Value {
         return c.check(virDomainBlockRebase(c.domain(a), a["disk"].text(), a["base"].textOrNull(),
                                             a["bandwidth"].sizeOr(0),
                                             a["flags"].flags() | VIR_DOMAIN_BLOCK_REBASE_BANDWIDTH_BYTES));
       }},
      {"virDomainBlockCommit",
       [](auto& c, auto& a) -> Value {
         return c.check(virDomainBlockCommit(c.domain(a), a["disk"].text(), a["base"].textOrNull(),
                                             a["top"].textOrNull(), a["bandwidth"].sizeOr(0),
                                             a["flags"].flags() | VIR_DOMAIN_BLOCK_COMMIT_BANDWIDTH_BYTES));
       }},
      {"virDomainBlockCopy", blockCopy},
      {"virDomainBlockJobSetSpeed",
       [](auto& c, auto& a) -> Value {
         return c.check(virDomainBlockJobSetSpeed(c.domain(a), a["disk"].text(), a["bandwidth"].size(),
                                                  VIR_DOMAIN_BLOCK_JOB_SPEED_BANDWIDTH_BYTES));
       }},
      {"virDomainBlockJobAbort",
       [](auto& c, auto& a) -> Value {
         return c.check(virDomainBlockJobAbort(c.domain(a), a["disk"].text(), a["flags"].flags()));
       }},
      {"virDomainGetBlockJobInfo",
       [](auto& c, auto& a) -> Value {
         virDomainBlockJobInfo info{};
         if (c.check(virDomainGetBlockJobInfo(c.domain(a), a["disk"].text(), &info,
                                              VIR_DOMAIN_BLOCK_JOB_INFO_BANDWIDTH_BYTES)) == 0)
           return {};
         return Record{
             {"type", info.type}, {"bandwidth", info.bandwidth}, {"current", info.cur}, {"end", info.end}};
       }},
  };
}

CallTable jobCalls() {
  return {
      {"virDomainSaveFlags",
       [](auto& c, auto& a) -> Value {
         return c.check(virDomainSaveFlags(c.domain(a), a["path"].text(), nullptr, a["flags"].flags()));
       }},
      {"virDomainRestoreFlags",
       [](auto& c, auto& a) -> Value {
         return c.check(virDomainRestoreFlags(c.get(), a["path"].text(), nullptr, a["flags"].flags()));
       }},
      {"virDomainCoreDumpWithFormat",
       [](auto& c, auto& a) -> Value {
         return c.check(virDomainCoreDumpWithFormat(c.domain(a), a["path"].text(), a["format"].flags(),
                                                    a["flags"].flags()));
       }},
      {"virDomainAbortJob", plain<virDomainAbortJob>},
      {"virDomainGetJobStats",
       [](auto& c, auto& a) -> Value {
         int type = 0;
         Parameters stats;
         c.check(virDomainGetJobStats(c.domain(a), &type, &stats.items, &stats.count, a["flags"].flags()));
         return Record{{"type", type}, {"stats", describe(stats.items, stats.count)}};
       }},
  };
}

}  // namespace

CallTable domainCalls() {
  CallTable table = lifeCalls();
  table.merge(diskCalls());
  table.merge(jobCalls());
  return table;
}

}  // namespace virtstream::virt
