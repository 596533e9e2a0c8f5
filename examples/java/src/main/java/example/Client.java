package example;

import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import io.grpc.Metadata;
import io.grpc.stub.MetadataUtils;
import java.math.BigDecimal;
import java.util.Iterator;
import java.util.Map;
import java.util.concurrent.TimeUnit;
import weir.v1.DecideRequest;
import weir.v1.Decision;
import weir.v1.LedgerRecord;
import weir.v1.LedgerUpdate;
import weir.v1.ReadLedgerRequest;
import weir.v1.SettleRequest;
import weir.v1.UsageEvent;
import weir.v1.UsageUpdate;
import weir.v1.WatchUsageRequest;
import weir.v1.WeirGrpc;

/** Decides, settles, and reads the usage stream and the ledger. */
public final class Client {
  private static final String KEY = "java-example";

  public static void main(String[] args) throws InterruptedException {
    String address = args.length > 0 ? args[0] : "127.0.0.1:8081";
    ManagedChannel channel =
        Grpc.newChannelBuilder(address, InsecureChannelCredentials.create()).build();
    try {
      WeirGrpc.WeirBlockingStub weir =
          WeirGrpc.newBlockingStub(channel).withDeadlineAfter(30, TimeUnit.SECONDS);
      use(weir);
      String token = System.getenv("WEIR_ADMIN_TOKEN");
      if (token != null) {
        readLedger(weir, token);
      }
    } finally {
      channel.shutdownNow().awaitTermination(1, TimeUnit.SECONDS);
    }
  }

  /** A real consumer keeps each update's cursor, starts from it, and skips ids it has seen. */
  private static void readLedger(WeirGrpc.WeirBlockingStub weir, String token) {
    Metadata headers = new Metadata();
    headers.put(
        Metadata.Key.of("authorization", Metadata.ASCII_STRING_MARSHALLER), "Bearer " + token);
    Iterator<LedgerUpdate> updates =
        weir.withInterceptors(MetadataUtils.newAttachHeadersInterceptor(headers))
            .readLedger(ReadLedgerRequest.newBuilder().setDomain("credits").build());
    BigDecimal credits = BigDecimal.ZERO;
    while (updates.hasNext()) {
      for (LedgerRecord record : updates.next().getRecordsList()) {
        if (record.hasUsage()) {
          credits = credits.add(new BigDecimal(record.getUsage().getCost()));
        }
      }
    }
    System.out.println("ledger " + credits);
  }

  private static void use(WeirGrpc.WeirBlockingStub weir) {
    Iterator<UsageUpdate> updates =
        weir.watchUsage(WatchUsageRequest.newBuilder().putAttributes("api_key", KEY).build());
    updates.next(); // The first update says that watching has begun.

    Map<String, String> attributes =
        Map.of("api_key", KEY, "endpoint", "/v1/candles", "rows_requested", "500");
    Decision decision =
        weir.decide(
            DecideRequest.newBuilder().setDomain("credits").putAllAttributes(attributes).build());
    if (!decision.getAllowed()) {
      throw new IllegalStateException("refused: " + decision.getMessage());
    }
    System.out.println("reserved " + decision.getCost());

    SettleRequest report =
        SettleRequest.newBuilder()
            .setDomain("credits")
            .setReceipt(decision.getReceipt())
            .setStatus(200)
            .putMeasures("rows", 100)
            .build();
    System.out.println("settled " + weir.settle(report).getCost());

    while (updates.hasNext()) {
      for (UsageEvent event : updates.next().getEventsList()) {
        System.out.println("event " + event.getRoute() + " " + event.getCost());
        if (event.getSettlement()) {
          return;
        }
      }
    }
  }
}
