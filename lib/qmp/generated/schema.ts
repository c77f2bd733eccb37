export type QemuSchema = {
  commands: Record<string, { arguments: object; result: unknown }>;
  events: Record<string, object>;
};
