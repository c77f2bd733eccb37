/** How native code finds a pool. */
export interface PoolRef {
  name: string;
  uuid: string;
}

/** How native code finds a volume. */
export interface VolumeRef {
  pool: string;
  poolUuid: string;
  name: string;
  key: string;
}

/** Where a socket leads. */
export type Peer = { path: string; pid: number } | { host: string; port: string };

/** Asks for zero detection: see native/transfer/zero_finder.h. */
export interface ZeroSearch {
  minZeros?: number;
  position?: number;
  afterZeros?: boolean;
}

/** Opens a volume stream. A `length` of 0 sets no limit; an `eager` upload gathers nothing. */
export interface StreamRequest extends ZeroSearch {
  volume: VolumeRef;
  upload: boolean;
  offset: number;
  length: number;
  sparse: boolean;
  eager?: boolean;
}

type None = Record<string, never>;
type OnPool = { pool: PoolRef };
type OnVolume = { volume: VolumeRef };
type Named = { name: string; key: string };

/** Each native call's arguments and result: those of transfer/channel.cc, then the tables in virt/. */
export interface Calls {
  connectLibrary: [{ uri?: string; readOnly: boolean; auth: boolean; watched: boolean }, Peer | undefined];
  connectDirect: [{ address: Peer; name: string; readOnly: boolean }, Peer | undefined];
  openStream: [StreamRequest, unknown];
  lastByte: [None, number];
  virStreamSendHole: [{ length: number }, unknown];
  virStreamFinish: [{ lastByte?: number }, unknown];

  virConnectGetURI: [None, string];
  virConnectGetLibVersion: [None, number];
  virConnectSetKeepAlive: [{ seconds: number; count: number }, number];

  virConnectListAllStoragePools: [None, PoolRef[]];
  virStoragePoolLookupByName: [{ name: string }, PoolRef];
  virStoragePoolCreateXML: [{ xml: string; flags: number }, PoolRef];
  virStoragePoolDestroy: [OnPool, unknown];
  virStoragePoolRefresh: [OnPool, unknown];
  virStoragePoolGetXMLDesc: [OnPool, string];
  virStoragePoolGetInfo: [OnPool, { state: number; capacity: number; allocation: number; available: number }];
  virStoragePoolListAllVolumes: [OnPool, Named[]];

  virStorageVolLookupByName: [OnPool & { name: string }, Named];
  virStorageVolLookupByPath: [{ path: string }, OnPool & { volume: Named }];
  virStorageVolLookupByKey: [{ key: string }, OnPool & { volume: Named }];
  virStorageVolCreateXML: [OnPool & { xml: string }, Named];
  virStorageVolCreateXMLFrom: [OnPool & OnVolume & { xml: string }, Named];
  virStorageVolGetInfoFlags: [
    OnVolume & { flags: number },
    { type: number; capacity: number; allocation: number },
  ];
  virStorageVolGetPath: [OnVolume, string];
  virStorageVolGetXMLDesc: [OnVolume, string];
  virStorageVolResize: [OnVolume & { capacity: number; flags: number }, unknown];
  virStorageVolWipe: [OnVolume, unknown];
  virStorageVolDelete: [OnVolume, unknown];
}

export type CallName = keyof Calls;
export type Args<Name extends CallName> = Calls[Name][0];
export type Result<Name extends CallName> = Calls[Name][1];
